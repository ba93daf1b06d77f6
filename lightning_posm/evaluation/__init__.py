"""SDR metrics, the paper's experiment and its report."""
