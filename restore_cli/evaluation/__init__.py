"""Full-reference image quality metrics, quality gates and reports."""
