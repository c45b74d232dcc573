# Who may open the console, which shows the whole directory. It asks in the system scope.
"console:view": "rule:system_reader"
