resources: [../../../base]
components: [../../../monitoring]
