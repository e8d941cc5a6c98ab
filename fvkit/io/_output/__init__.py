"""The files that fvkit writes, and reads back."""
