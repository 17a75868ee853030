import pytest

from dq_sync_ros import InputError
from dq_sync_ros.fleet import parameters


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({"tf.rate": 0}, "tf.rate must be from"),
        ({"robust": "yes"}, "robust must be of type bool"),
        ({"robots": ["my robot"]}, "my robot"),
        ({"robots": [1]}, "list of strings"),
        ({"map_frame": ""}, "empty"),
        ({"map_frame": "7"}, "names a keyframe"),
    ],
)
def test_a_wrong_value_is_named(values, cause):
    with pytest.raises(InputError, match=cause):
        parameters.from_values(values)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("planer", "did you mean planar?"),
        ("tf_rate", "did you mean tf.rate?"),
        ("voxel", "did you mean cloud.voxel?"),
        ("r1.odom_topik", "did you mean r1.odom_topic?"),
        ("wheelbase", "it has no effect."),
    ],
)
def test_a_misspelt_name_gets_the_nearest(name, hint):
    said = []
    known = {"robots": ["r1"], "r1.tf_topic": "/r1/tf", "use_sim_time": True}
    parameters.from_values({name: 1, **known}, said.append)
    assert said == [f"There is no parameter {name}: {hint}"]


def test_a_change_applies_whole_or_not_at_all():
    config = parameters.from_values({})
    with pytest.raises(InputError):
        parameters.change(config, {"tf.rate": 5, "merge_votes": 0})
    assert config.tf_rate == 20
    assert parameters.change(config, {"tf.rate": 5, "merge_votes": 2}) == {"merge_votes": 2}
    assert config.tf_rate == 5
