"""Does it cope with what a hospital has?"""
