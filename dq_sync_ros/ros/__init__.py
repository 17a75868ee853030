"""The ROS 2 nodes. Their topics, parameters and services are public; these modules are not."""
