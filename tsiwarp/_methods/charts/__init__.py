"""The default method for scattered samples: each has a chart, which holds the moves to its neighbours."""
