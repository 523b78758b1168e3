"""The regulatory layer: state drift, partial control, frequency response and pairing."""
