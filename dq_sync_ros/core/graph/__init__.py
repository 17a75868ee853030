"""What was measured: frames, edges and priors, checked and stored."""
