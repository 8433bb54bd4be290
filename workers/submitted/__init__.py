"""Studies as Ray jobs. The public function `jobs` has the obvious name."""
