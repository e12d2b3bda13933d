"""From a folder of DICOM files to a BIDS dataset."""
