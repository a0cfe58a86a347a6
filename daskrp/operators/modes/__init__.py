"""The passes of an analysis that has modes: scores, regression maps, and the filling of gaps."""
