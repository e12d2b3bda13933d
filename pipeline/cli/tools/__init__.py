"""One module for each command of ulfdmri-tool."""
