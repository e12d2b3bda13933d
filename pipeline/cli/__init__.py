"""The commands ``ulfdmri`` and ``ulfdmri-tool``, and their flags."""
