"""Both ends of `rate: auto`, in which the receiver chooses each path's rate and the sender follows."""
