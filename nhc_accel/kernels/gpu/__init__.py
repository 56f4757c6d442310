"""Fused kernels for CUDA devices: in CUDA C for CuPy, and in Triton for Torch.

Not all of a fit runs there. These steps go by size:

    the default's neighbours, Ward's merges,    on the device above 512 networks
      scores of cuts, and eigenvectors
    the gap tests                               on the device for groups above 512 networks, and
                                                for whole matrices above 512 nodes
    square factorisations                       on the device above 512 x 512, if it has float64

The host always draws `individuals`, tells correlations from other fractions by five to nine of the
networks, and runs k-means in the principal components.
"""
