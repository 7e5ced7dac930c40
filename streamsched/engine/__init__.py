"""The service without its I/O: messages and the time go in; journal rows and messages come out."""
