"""One public function a module, each reading from top to bottom like its description."""
