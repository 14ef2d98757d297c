"""`spa-test explain`: what lies behind one region's p-value, as tables and a page."""
