"""These functions are the notebook's door to the code that the shell runs. Their keywords are its flags."""
