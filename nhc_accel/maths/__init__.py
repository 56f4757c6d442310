"""The mathematics of NHC-TST, written once on the Array API."""
