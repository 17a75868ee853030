"""Build the package, with CHOLMOD where SuiteSparse is installed.

colcon reads this file's standard output, so nothing here may print.
"""

import os
import sys
from contextlib import suppress
from glob import glob

from setuptools import Extension, find_packages, setup

NAME = "dq_sync_ros"

# Cython 3 asks for `noexcept` on every kernel, a word that Humble's Cython cannot parse.
with suppress(ImportError):
    from Cython.Compiler import Errors

    Errors.LEVEL = 3


def suitesparse_prefix() -> str | None:
    """The installation prefix that holds CHOLMOD's headers, if any."""
    if os.environ.get("DQ_SYNC_NO_CHOLMOD"):
        return None
    for prefix in (sys.prefix, "/usr/local", "/opt/homebrew", "/usr"):
        if os.path.exists(f"{prefix}/include/suitesparse/cholmod.h"):
            return prefix
    return None


def extension(name: str, **options: list[str]) -> Extension:
    return Extension(
        f"{NAME}.core.kernels.{name}",
        [f"{NAME}/core/kernels/{name}.pyx"],
        depends=sorted(glob(f"{NAME}/core/kernels/*.pxi")),
        extra_compile_args=["-O3", "-g0", "-fno-math-errno"],
        **options,
    )


def extensions() -> list[Extension]:
    found = [extension("_kernels")]
    if prefix := suitesparse_prefix():
        found.append(
            extension(
                "_cholmod",
                include_dirs=[f"{prefix}/include/suitesparse"],
                library_dirs=[f"{prefix}/lib"],
                libraries=["cholmod", "dl"],
            )
        )
    return found


setup(
    name=NAME,
    version="0.1.0",
    description="A pose-graph back end for ROS 2, by dual quaternion synchronization",
    license="Apache-2.0",
    python_requires=">=3.10",
    packages=find_packages(include=[NAME, f"{NAME}.*"]),
    package_data={NAME: ["py.typed"], f"{NAME}.core.kernels": ["*.pyi"]},
    ext_modules=extensions(),
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.py")),
        (f"share/{NAME}/config", glob("config/*")),
    ],
    install_requires=["numpy>=1.21", "scipy>=1.8"],
    extras_require={
        "test": ["pytest"],
        "bags": ["rosbags>=0.11", "PyYAML"],
        "plots": ["matplotlib>=3.5"],
        "scans": ["small_gicp>=1.0", "trimesh>=4.4"],
    },
    entry_points={
        "console_scripts": [
            f"dq_sync = {NAME}.tools.cli:main",
            f"sync_node = {NAME}.ros.sync_node:main",
            f"replay_node = {NAME}.ros.replay_node:main",
            f"simulator_node = {NAME}.ros.simulator_node:main",
        ]
    },
    zip_safe=False,
)
