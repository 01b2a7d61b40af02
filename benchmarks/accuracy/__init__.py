"""How right are the labels?"""
