"""Installs the library, the examples and `rmpc` without ROS. colcon uses CMakeLists.txt."""

from pathlib import Path
from xml.etree import ElementTree

from setuptools import find_namespace_packages, setup

manifest = ElementTree.parse(Path(__file__).with_name("package.xml"))

setup(
    name=manifest.findtext("name"),
    version=manifest.findtext("version"),
    description=manifest.findtext("description"),
    maintainer=manifest.findtext("maintainer"),
    license=manifest.findtext("license"),
    python_requires=">=3.10",
    packages=[
        *find_namespace_packages(include=["rmpc_ros", "rmpc_ros.*"], exclude=["*.__pycache__"]),
        "rmpc_ros.config",
    ],
    package_dir={"rmpc_ros.config": "config"},
    package_data={"rmpc_ros.config": ["*.yaml", "*.npz"]},
    install_requires=[
        "daqp>=0.11",
        "joblib>=1.3",
        "matplotlib>=3.6",
        "numpy>=1.26",
        "pyyaml>=6.0",
        "scipy>=1.11",
        "threadpoolctl>=3.1",
        "tqdm>=4.66",
    ],
    extras_require={
        "cluster": ["dask[distributed]"],
        "fast": ["numba"],
        "replay": ["rosbags>=0.11.9"],
        "reference": ["clarabel", "cvxpy"],
    },
    entry_points={"console_scripts": ["rmpc = rmpc_ros.cli:main"]},
)
