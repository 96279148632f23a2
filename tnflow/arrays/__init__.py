"""One core, dense or in charge blocks: factorisations, products and scaling."""
