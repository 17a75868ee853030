"""False closures: our rejection, beside GTSAM's graduated non-convexity."""
