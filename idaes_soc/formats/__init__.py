"""Study files, matrix files and exports."""
