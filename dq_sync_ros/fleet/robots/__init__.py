"""Each robot's odometry and TF, and where its frames are among its keyframes."""
