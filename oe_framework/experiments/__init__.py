"""The experiments of Bhamre, Zhang and Singer (arXiv:1704.07969), and our benchmark."""
