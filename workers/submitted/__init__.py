"""Studies as Ray jobs. The folder is not called `jobs`, since the public function is."""
