"""The four processes under the general sampler, which takes any formula term, protocol and mixture."""
