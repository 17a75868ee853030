"""Which measurements are inliers."""
