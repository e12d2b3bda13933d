"""The factor that turns a median absolute deviation into a standard deviation."""

#: The standard deviation of a normal distribution, over its median absolute deviation.
SD_PER_MAD = 1.4826
