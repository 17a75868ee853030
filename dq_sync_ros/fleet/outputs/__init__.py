"""What is made of a solution: map -> odom, poses, the cloud and health."""
