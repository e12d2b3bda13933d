"""Importing a folder of DICOM files into a BIDS dataset."""
