"""The out-of-core host of a method. It gives what `gerbil.chains` gives, bit for bit."""
