"""Series of spectra: reading many quickly, their times, and following fringes or a line through them."""
