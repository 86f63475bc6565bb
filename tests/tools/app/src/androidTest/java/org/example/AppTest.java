package org.example;

public class AppTest {}
