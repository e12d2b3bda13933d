"""What robust estimates of spread share."""

#: The standard deviation of a normal distribution, over its median absolute deviation.
SD_PER_MAD = 1.4826
