"""The HTML report. The public function `report` has the obvious name."""
