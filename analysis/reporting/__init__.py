"""The HTML report. The folder is not called `report`, since the public function is."""
