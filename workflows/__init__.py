"""One small Nipype workflow per stage, and one that joins them."""
