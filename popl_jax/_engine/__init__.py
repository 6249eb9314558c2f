"""From validated NumPy input to certified NumPy output, through `core`, in padded batches."""
