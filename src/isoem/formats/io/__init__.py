"""Every input is opened by `streams`, and `sniff` tells what kind of file it is. Text files then pass through `text`.

`names` matches the chromosome and transcript names of one file to those of another.
"""
