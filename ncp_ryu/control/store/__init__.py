"""What outlives the controller: the stored records, and the file that holds them."""
