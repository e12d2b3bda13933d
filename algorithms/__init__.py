"""The scientific algorithms, on arrays. Nothing here knows of Nipype, BIDS or flags."""
