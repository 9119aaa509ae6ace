"""Where values lie: sampling, smoothing and coarsening."""
