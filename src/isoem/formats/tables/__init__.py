"""Small tables. `reading` splits one into cells, and each other module knows the columns of one kind."""
