"""One module for each command. Only here do training, translation, evaluation and interop meet."""
