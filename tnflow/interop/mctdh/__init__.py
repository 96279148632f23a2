"""Read the input and operator files of Heidelberg MCTDH and Quantics."""
