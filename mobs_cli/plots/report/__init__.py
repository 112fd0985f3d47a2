"""Make `mobs report`: page.py gathers the facts, panels.py draws them, and page.html words them."""
