"""Matrix elements, fitted states and calibrations. They never certify anything."""
