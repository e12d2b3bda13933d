"""The science, on arrays. Nothing here knows of Nipype, BIDS or flags."""
