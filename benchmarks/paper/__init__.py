"""The experiments of Zhao, Zhu and So (ICML 2026), beside the figures that they publish."""
