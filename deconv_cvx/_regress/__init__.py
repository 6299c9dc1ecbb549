"""An outcome's dependence on the true value, fitted together with that value's density."""
