"""What can be learned from the image itself: its noise, its outliers and its PSF."""
