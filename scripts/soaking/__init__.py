"""Random faults under traffic, and a count of the promises that they broke."""
