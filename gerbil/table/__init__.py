"""From a long table to columns of codes and back: chunking -> profile -> planning -> encoding -> decoding."""
