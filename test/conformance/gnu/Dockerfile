# Some specs need GNU's dd.
FROM localhost/cairn-base:latest
CMD ["sh"]
