"""Result folders: writing, opening and comparing them."""
